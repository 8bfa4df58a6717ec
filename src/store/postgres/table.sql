CREATE TABLE clover_sidecar_grants (
    app text NOT NULL,
    merchant text NOT NULL,
    sealed bytea NOT NULL,
    written_by xid8 NOT NULL DEFAULT pg_current_xact_id(),
    PRIMARY KEY (app, merchant)
);
CREATE INDEX ON clover_sidecar_grants (app, written_by);
