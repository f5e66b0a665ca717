"""The program behind ``separate_gmsh``, which calls gmsh as it is told through a socket.

It is run as a file, so that it starts without loading the package.
"""

import signal
import sys
from functools import reduce
from multiprocessing.connection import Connection


def serve(connection: Connection) -> None:
    sys.path[:] = connection.recv()
    import gmsh

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    connection.send("ready")
    while True:
        names, arguments, patience = connection.recv()
        # The timer's signal ends this process even in compiled code, and even if it is orphaned.
        signal.setitimer(signal.ITIMER_PROF, patience)
        try:
            reply = True, reduce(getattr, names, gmsh)(*arguments)
        except Exception as error:
            reply = False, str(error)
        connection.send(reply)


if __name__ == "__main__":
    serve(Connection(int(sys.argv[1])))
