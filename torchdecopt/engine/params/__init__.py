"""The model as an optimizer sees it: parameters, groups, buffers, and the user's edits."""
