"""Any medium on a mesh that follows its edges, is graded at its corners and adapts to the error."""
