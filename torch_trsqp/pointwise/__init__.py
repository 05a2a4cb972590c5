"""`per_point`, and the Jacobians that its promise makes cheap."""
