"""The passes that rewrite a graph. `pipeline` lists them in their order."""
