"""The trust-region iteration of Fig. 4: its loop, its state, the ratio, the radius and the restarts."""
