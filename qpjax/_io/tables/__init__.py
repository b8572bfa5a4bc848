"""Tables of numbers in text, as people and instruments save them."""
