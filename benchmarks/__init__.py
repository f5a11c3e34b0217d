"""Each benchmark runs ours and its peer in one invocation, checks that they agree, and prints the ratio."""

import statespace  # noqa: F401  (first, so that ours and the peers run under the same JAX settings)
