"""From a jaxpr to machine code. Nothing here knows about models or solvers."""
