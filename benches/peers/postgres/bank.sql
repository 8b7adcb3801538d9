-- workloads/bank.luau's transfer and audit, for PostgreSQL. Nothing here has futures, so that
-- argument is ignored.
CREATE SCHEMA bench_bank;

-- Room on each page keeps updates there, and so out of the index.
CREATE TABLE bench_bank.account (id int PRIMARY KEY, balance bigint NOT NULL) WITH (fillfactor = 80);

CREATE FUNCTION bench_bank.load(first int, last int, size int) RETURNS void LANGUAGE sql AS $$
  INSERT INTO bench_bank.account SELECT id, 1000 FROM generate_series(first, last) id
$$;

-- One statement, which takes the rows in order so that two transfers cannot deadlock.
CREATE FUNCTION bench_bank.transfer(senders int[], receivers int[], amount int, futures int)
RETURNS void LANGUAGE plpgsql AS $$
BEGIN
  UPDATE bench_bank.account SET balance = balance + change.total
  FROM (
    SELECT id, sum(part) AS total
    FROM (SELECT unnest(senders), -amount UNION ALL SELECT unnest(receivers), amount) parts (id, part)
    GROUP BY id ORDER BY id
  ) change
  WHERE account.id = change.id;
END $$;

CREATE FUNCTION bench_bank.audit(futures int) RETURNS bigint
LANGUAGE plpgsql STABLE SET enable_seqscan = on AS $$
BEGIN
  RETURN (SELECT sum(balance) FROM bench_bank.account);
END $$;

CREATE FUNCTION bench_bank.check(size int) RETURNS SETOF text LANGUAGE sql STABLE AS $$
  SELECT format('%s accounts hold %s', count(*), sum(balance)) FROM bench_bank.account
  HAVING count(*) <> size OR sum(balance) <> size * 1000::bigint
$$;
