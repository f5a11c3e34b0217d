"""The engines, and the verbs that run them."""
