"""Trial steps. They choose a direction and leave its acceptance to a judge."""
