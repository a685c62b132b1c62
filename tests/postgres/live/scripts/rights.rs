//! Triggers stay silent and constraints hold, whoever runs the script.

use super::{SHOP, on_each_version};

#[test]
#[ignore = "needs PostgreSQL"]
fn no_trigger_or_rule_fires() {
    let tables = "
        CREATE TABLE t (id int PRIMARY KEY, v int) PARTITION BY RANGE (id);
        CREATE TABLE t1 PARTITION OF t DEFAULT;
        INSERT INTO t VALUES (1, 1), (2, 2);
        CREATE TABLE audit (id serial PRIMARY KEY, what text);
        CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN INSERT INTO audit (what) VALUES (TG_NAME); RETURN NULL; END';
        CREATE TRIGGER inherited AFTER INSERT OR UPDATE OR DELETE ON t FOR EACH ROW EXECUTE FUNCTION note();
        SELECT format('CREATE TRIGGER %s AFTER INSERT OR UPDATE OR DELETE ON t1 EXECUTE FUNCTION note()', it)
            FROM unnest('{plain,always,replica,off}'::text[]) it \\gexec
        ALTER TABLE t1 ENABLE ALWAYS TRIGGER always, ENABLE REPLICA TRIGGER replica, DISABLE TRIGGER off;
        CREATE RULE plain AS ON INSERT TO t1 DO INSTEAD NOTHING;
        CREATE RULE always AS ON UPDATE TO t1 DO ALSO INSERT INTO audit (what) VALUES ('rule');
        ALTER TABLE t1 ENABLE ALWAYS RULE always;
        ALTER TABLE t1 ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
        CREATE POLICY everything ON t1 USING (true);";
    on_each_version(|cluster| {
        for db in cluster.for_both_users(tables) {
            db.round_trip(&["UPDATE t1 SET v = 0", "DELETE FROM t WHERE id = 1"]);
        }
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn constraints_are_checked_again() {
    let tables = format!(
        "{SHOP}
        CREATE TABLE slots (id int PRIMARY KEY, rank int UNIQUE DEFERRABLE INITIALLY DEFERRED,
            span int4range, EXCLUDE USING gist (span WITH &&) DEFERRABLE);
        INSERT INTO slots VALUES (1, 1, '[1,5)');
        CREATE TABLE parts (a int, b int, PRIMARY KEY (a, b)) PARTITION BY LIST (a);
        CREATE TABLE part1 PARTITION OF parts DEFAULT;
        CREATE TABLE uses (id int PRIMARY KEY, a int, b int, FOREIGN KEY (a, b) REFERENCES parts) PARTITION BY LIST (id);
        CREATE TABLE use1 PARTITION OF uses DEFAULT;
        INSERT INTO parts VALUES (1, 1), (1, 2), (2, 2); INSERT INTO uses VALUES (1, 1, 1);
        CREATE TABLE notes (id int PRIMARY KEY, customer int); INSERT INTO notes VALUES (1, 99), (2, 1);
        ALTER TABLE notes ADD FOREIGN KEY (customer) REFERENCES customers NOT VALID;"
    );
    let cases = [
        (
            "DELETE FROM orders WHERE id = 40",
            "DELETE FROM customers WHERE id = 4",
            "orders_customer_fkey",
        ),
        (
            "INSERT INTO customers VALUES (5)",
            "INSERT INTO orders VALUES (50, 5)",
            "orders_customer_fkey",
        ),
        ("DELETE FROM slots", "INSERT INTO slots VALUES (2, 1, '[7,8)')", "slots_rank_key"),
        ("DELETE FROM slots", "INSERT INTO slots VALUES (3, 3, '[6,9)')", "slots_span_excl"),
        ("UPDATE uses SET b = 2", "UPDATE uses SET a = 2", "uses_a_b_fkey"),
        ("INSERT INTO parts VALUES (3, 3)", "INSERT INTO uses VALUES (2, 3, 3)", "uses_a_b_fkey"),
    ];
    on_each_version(|cluster| {
        for db in cluster.for_both_users(&tables) {
            for (accident, later, constraint) in cases {
                let script = db.undo(&db.commit(accident));
                db.sql(later);
                db.refuses(&script, constraint);
            }
            // The orphan that was there before is none of the script's business.
            db.round_trip(&["DELETE FROM notes WHERE id = 2; DELETE FROM customers WHERE id = 1"]);
        }
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_user_who_owns_nothing_succeeds_or_is_told_why_not() {
    on_each_version(|cluster| {
        let mut db = cluster.with(&format!("{SHOP} GRANT ALL ON customers, orders, items TO app"));
        db.user = "app";
        db.round_trip(&["UPDATE customers SET credit = 0"]);
        let first = db.rows();
        db.run(&db.undo(&db.commit("DELETE FROM customers"))).exits(0);
        assert_eq!(db.rows(), first);
        let script = db.undo(&db.commit("INSERT INTO customers VALUES (9)"));
        db.refuses(&script, "as the owner of that table");
    });
}
