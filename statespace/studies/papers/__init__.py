"""The papers' simulation tables, each as a study."""
