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
END $$;
