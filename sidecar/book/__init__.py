"""Raw books, and the uncrossed view of them."""
