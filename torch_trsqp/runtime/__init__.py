"""What the package needs of torch, of the frameworks around it, of other ranks and of a device."""
