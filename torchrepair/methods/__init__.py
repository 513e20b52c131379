"""The repair methods. Each works on a batch, so `repair()` and `RepairLayer` share them all."""
