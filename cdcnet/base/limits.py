"""Every stated limit. docs/reliability.md lists them for users."""

MIB = 1 << 20

MAX_WORKERS = 256
MAX_THREADS = 256
MAX_PLANNED_WORKERS = 10_000
MAX_DESIGN_CELLS = 1 << 22  # files times workers
MAX_SEGMENTS = 8_000_000  # in all the messages of one round
MAX_SHARE = 10_000
MAX_WEIGHT = 1_000_000
WEIGHT_STEPS = 1000  # A weight is rounded to this many steps from 0 to 1.
MAX_R_DENOMINATOR = 100

MAX_RECORD_BYTES = 16 * MIB
MAX_VALUE_BYTES = 512 * MIB  # This bounds one V(S,k) of one round, once it is expanded.
MAX_SPLITTER_BYTES = 4096
MAX_ORDERED_CATEGORY_BYTES = 4 * MIB  # This bounds the categories of one Parquet column.
MAX_PARTS = 10_000
MAX_KEPT_VALUE_BYTES = 32 * MIB  # One key's values are kept, so that `reduce` can read them again.
MAX_PRINTED_BYTES = 16_000  # This bounds what a user's job prints on each worker.
MAX_INPUT_FILES = 50_000  # A lake that is written may have as many.
MIN_FILE_BYTES = 1000  # This is the least --file-size.
MIN_MEMORY_BYTES = 64_000_000
MIN_THREAD_MEMORY_BYTES = 32_000_000  # a worker with less for each uses fewer threads
MIN_PROGRAM_MEMORY_BYTES = 256_000_000  # a user's job may take --memory, or this if it is more
CLIENT_SPOOL_BYTES = 128 * MIB  # This holds records that the client has decoded and not yet used.
INTERPRETER_BYTES = 60_000_000  # about what a daemon takes beyond its --memory

MAX_HEADER_BYTES = 32 * MIB
MAX_BODY_BYTES = 512 * MIB
MAX_ARRAY_ITEMS = 4_000_000
MAX_STRANGERS = 64  # connections that have not yet proved that they hold the key
HANDSHAKE_TIMEOUT_S = 10.0
MAX_QUEUED_JOBS = 256  # These include those that run.
MAX_RUNNING_JOBS = 8
MAX_ENDED_JOBS = 1000  # The master remembers so many.
LISTED_ENDED_JOBS = 50  # `jobs` shows so many without --all.
MAX_JOB_RESTARTS = 100  # A job is resumed by so many masters.
# These two count in --timeout.
MASTER_RETURN_TIMEOUTS = 6  # A client waits this long for a master that it has lost.
CLIENT_RETURN_TIMEOUTS = 3  # A restarted master waits this long for clients and workers.
MAX_DISCARDED_FOLDERS = 1000  # A name remembers them for workers that were away.
TRASH_LIFETIME_S = 24 * 3600
MAX_CALLBACK_S = 10.0  # A job waits this long for its progress callback.

MAX_CHECKED_BLOCK_BYTES = 16 * MIB
MAX_CHECKED_BLOCKS = 1 << 22  # A reader keeps a hash for each block of a file.
MAX_LOADER_WORKERS = 256

MAX_MULTICAST_WORKERS = 128
MAX_MULTICAST_GROUPS = 4000  # a Linux bridge stops snooping beyond 4096

# These four are S3's own.
MAX_KEY_BYTES = 1024
MAX_UPLOAD_PARTS = 10_000
MIN_UPLOAD_PART_BYTES = 5 * MIB  # The last may be smaller.
MAX_UPLOAD_PART_BYTES = 5 * 1024 * MIB

MAX_LISTED_OBJECTS = 4 * MAX_INPUT_FILES  # These include markers and hidden objects.
STORE_CONNECTIONS = 16
STORE_ATTEMPTS = 10
STORE_SILENCE_S = 30  # A request that gets no byte for so long has failed.
STORE_PATIENCE_S = 120  # A request is not tried again this long after it first failed.
KEPT_SPLITS_S = 600  # A worker keeps what it has fetched for a detached job that has not begun.
