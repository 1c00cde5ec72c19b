"""One particle system on several processes, each of which holds a shard of the particles."""
