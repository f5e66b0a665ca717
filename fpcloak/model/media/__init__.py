"""What a user can put in the box: fields, shapes, and each cloak as one small class."""
