"""The linear system of a whole stack: its rows, its solution and its derivatives."""
