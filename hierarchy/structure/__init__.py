"""The slow layer: components, crews and lifetimes, and the chain that they generate."""
