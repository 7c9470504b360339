-- What changes often is apart from what is large, so that a small change writes few pages.
CREATE TABLE sandboxes (
    id TEXT PRIMARY KEY,
    -- All of one length, so that changing it needs no new page on a full disk.
    phase TEXT NOT NULL CHECK (phase IN ('init', 'live', 'gone')),
    token TEXT NOT NULL,
    -- Milliseconds since 1970.
    created_at INTEGER NOT NULL,
    expires_at INTEGER,
    -- JSON: what finds its processes again.
    anchor TEXT,
    -- The path of the workdir that was made for it.
    scratch BLOB,
    proxy_port INTEGER,
    http_port INTEGER,
    has_connected INTEGER NOT NULL DEFAULT 0,
    exit_code INTEGER,
    -- JSON: the inside of an error.
    fault TEXT
) STRICT;

CREATE TABLE specs (
    sandbox TEXT PRIMARY KEY REFERENCES sandboxes ON DELETE CASCADE,
    -- JSON: the fields of the creation that never change, with the runtime as it was chosen.
    spec TEXT NOT NULL,
    runtime_reason TEXT NOT NULL
) STRICT;

CREATE TABLE policies (
    sandbox TEXT PRIMARY KEY REFERENCES sandboxes ON DELETE CASCADE,
    -- JSON, as the API has it.
    policy TEXT NOT NULL
) STRICT;

CREATE TABLE forwards (
    position INTEGER PRIMARY KEY,
    sandbox TEXT NOT NULL REFERENCES sandboxes ON DELETE CASCADE,
    protocol TEXT NOT NULL CHECK (protocol IN ('tcp', 'udp')),
    host_port INTEGER NOT NULL,
    guest_port INTEGER NOT NULL,
    auth INTEGER NOT NULL,
    UNIQUE (protocol, host_port)
) STRICT;
CREATE INDEX forwards_by_sandbox ON forwards (sandbox);

CREATE TABLE grants (
    position INTEGER PRIMARY KEY,
    sandbox TEXT NOT NULL REFERENCES sandboxes ON DELETE CASCADE,
    port INTEGER NOT NULL,
    UNIQUE (sandbox, port)
) STRICT;

-- The gateway's ports, where the kernel chose them.
CREATE TABLE gateway (
    only INTEGER PRIMARY KEY CHECK (only = 1),
    plain_port INTEGER,
    tls_port INTEGER
) STRICT;
INSERT INTO gateway (only) VALUES (1);
