"""Apps: the products that send events of their own, each known by a public key."""
