"""What every numerical part stands on: the cell, the free-space kernel and linear algebra."""
