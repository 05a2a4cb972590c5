"""One iteration under each rule set. An iteration passes messages between the parts."""
