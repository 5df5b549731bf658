"""Deleting, backing up, compacting, copying and sharding what is stored."""
