"""The methods of testing, the evidence that they are made from, and its flags."""
