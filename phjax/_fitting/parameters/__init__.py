"""The forms that the parameters of a model take while it is being fitted."""
