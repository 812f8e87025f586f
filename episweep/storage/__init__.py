"""The Zarr layout: create, write a shard, resume, verify, open."""
