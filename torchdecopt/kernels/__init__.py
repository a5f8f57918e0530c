"""Optional C loops for float32 on a CPU. Each does in one pass what takes torch many operations."""
