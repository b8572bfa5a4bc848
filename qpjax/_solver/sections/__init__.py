"""A *section* is a slice of the stack that answers Rayleigh orders with Rayleigh orders.

A flat layer (`flat`) answers each order alone, in closed form. Curved sections (`smooth`) couple the orders, and are
solved for through the interface in `curved`. `joining` carries the orders from one curved section to the next.
"""
