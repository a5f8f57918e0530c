"""Decentralized training under Lightning, Hugging Face's Trainer and Accelerate. Each module needs its framework."""
