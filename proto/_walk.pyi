from cdcnet.base.arrays import Buffer, Ints

def walk_messages(
    bundle: Buffer, prefix_bytes: int, id_at: int, length_at: int
) -> tuple[Ints, Ints]: ...
