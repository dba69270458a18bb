"""The kept rows in a folder, so that a later run can go on from them."""
