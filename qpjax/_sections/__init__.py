"""A *section* is a slice of the stack that answers Rayleigh orders with Rayleigh orders.

Each kind has a folder, with its plan, cost, operator, preconditioner and field, behind the classes of `interface`. Flat
layers answer each order alone, in closed form, and carry the orders from one section to the next.
"""
