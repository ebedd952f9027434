"""`DynamicFactor`, its components and its Ops."""
