"""Deleting, copying and sharding what is stored."""
