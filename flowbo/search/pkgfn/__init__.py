"""The default strategy: p-KGFN with its gain in closed form."""
