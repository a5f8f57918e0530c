"""Who talks to whom, and how: topologies, gossip operators and backends."""
