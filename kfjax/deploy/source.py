def to_c(): pass
