-- Default privileges give a new table to other roles: on Supabase, to those that serve the web.
DO $$
DECLARE other text;
BEGIN
    FOR other IN
        SELECT DISTINCT CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END
        FROM pg_class, aclexplode(relacl)
        WHERE oid = 'clover_sidecar_grants'::regclass AND grantee <> relowner
    LOOP
        EXECUTE 'REVOKE ALL ON clover_sidecar_grants FROM ' || other;
    END LOOP;
    -- This also holds against a later GRANT. Elsewhere it would only make a backup role's pg_dump fail.
    IF to_regrole('anon') IS NOT NULL THEN
        ALTER TABLE clover_sidecar_grants ENABLE ROW LEVEL SECURITY;
    END IF;
END $$;
