"""The default recipe. `recipe.py` lists its steps, and each step has a file."""
