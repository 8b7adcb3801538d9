-- workloads/tpcc.luau, for PostgreSQL. As there, the totals and counters of warehouses and districts
-- are kept apart from the columns that never change, which spares New-Order and Payment from
-- conflicting with each other. Nothing here has futures, so that argument is ignored.
CREATE SCHEMA bench_tpcc;
SET LOCAL search_path = bench_tpcc;

CREATE TABLE item (id int PRIMARY KEY, image int, price int, name text, data text);
CREATE TABLE warehouse (w int PRIMARY KEY, tax int, name text, address text);
CREATE TABLE warehouse_ytd (w int PRIMARY KEY, ytd bigint) WITH (fillfactor = 10);
CREATE TABLE district (w int, d int, tax int, name text, address text, PRIMARY KEY (w, d));
CREATE TABLE district_ytd (w int, d int, ytd bigint, PRIMARY KEY (w, d)) WITH (fillfactor = 10);
CREATE TABLE next_order (w int, d int, id int, PRIMARY KEY (w, d)) WITH (fillfactor = 10);
CREATE TABLE stock (
  w int, item int, quantity int, ytd int, orders int, remote int, texts text, PRIMARY KEY (w, item)
) WITH (fillfactor = 85);
CREATE TABLE customer (
  w int, d int, c int, discount int, balance bigint, ytd bigint, payments int, deliveries int,
  since timestamptz, credit_limit int, credit text, first text, last text, address text, notes text,
  PRIMARY KEY (w, d, c)
) WITH (fillfactor = 85);
CREATE INDEX ON customer (w, d, last, first);
CREATE TABLE history (
  customer_w int, customer_d int, c int, w int, d int, amount int, date timestamptz, data text
);
CREATE TABLE orders (
  w int, d int, id int, c int, entered timestamptz, lines int, carrier int, is_local bool,
  PRIMARY KEY (w, d, id)
) WITH (fillfactor = 85);
CREATE INDEX ON orders (w, d, c, id);
CREATE TABLE new_order (w int, d int, id int, PRIMARY KEY (w, d, id));
CREATE TABLE line (
  w int, d int, id int, number int, item int, supplier int, quantity int, amount int,
  delivered timestamptz, info text, PRIMARY KEY (w, d, id, number)
) WITH (fillfactor = 85);

CREATE FUNCTION last_name(number int) RETURNS text LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
  syllables CONSTANT text[] := '{BAR,OUGHT,ABLE,PRI,PRES,ESE,ANTI,CALLY,ATION,EING}';
BEGIN
  RETURN syllables[number / 100 + 1] || syllables[number / 10 % 10 + 1] || syllables[number % 10 + 1];
END $$;

CREATE FUNCTION find_by_name(_w int, _d int, _name int) RETURNS int LANGUAGE plpgsql STABLE AS $$
DECLARE
  _last text := bench_tpcc.last_name(_name);
  ids int[];
BEGIN
  ids := ARRAY(SELECT c FROM bench_tpcc.customer WHERE (w, d, last) = (_w, _d, _last) ORDER BY first);
  RETURN ids[(cardinality(ids) + 1) / 2];
END $$;

-- Each transaction takes its most contended row first, so that one that must lose loses early.
CREATE FUNCTION new_order(
  _w int, _d int, _c int, _items int[], _suppliers int[], _quantities int[], _futures int,
  OUT _id int, OUT _total bigint, OUT _name text, OUT _credit text
) LANGUAGE plpgsql AS $$
DECLARE
  _tax int; _discount int; _price int; _info text;
  _amounts int[]; _infos text[];
BEGIN
  UPDATE bench_tpcc.next_order SET id = id + 1 WHERE (w, d) = (_w, _d) RETURNING id - 1 INTO _id;
  SELECT warehouse.tax + district.tax, discount, last, credit INTO _tax, _discount, _name, _credit
  FROM bench_tpcc.warehouse, bench_tpcc.district, bench_tpcc.customer
  WHERE warehouse.w = _w AND (district.w, district.d) = (_w, _d)
    AND (customer.w, customer.d, c) = (_w, _d, _c);
  INSERT INTO bench_tpcc.orders
  VALUES (_w, _d, _id, _c, now(), cardinality(_items), NULL, _w = ALL (_suppliers));
  INSERT INTO bench_tpcc.new_order VALUES (_w, _d, _id);

  _total := 0;
  FOR n IN 1..cardinality(_items) LOOP
    UPDATE bench_tpcc.stock
    SET quantity = quantity - _quantities[n] + CASE WHEN quantity >= _quantities[n] + 10 THEN 0 ELSE 91 END,
      ytd = ytd + _quantities[n], orders = orders + 1, remote = remote + (_suppliers[n] <> _w)::int
    FROM bench_tpcc.item
    WHERE (w, stock.item) = (_suppliers[n], _items[n]) AND item.id = _items[n]
    RETURNING price, substr(texts, 24 * _d - 23, 24) INTO _price, _info;
    IF NOT FOUND THEN
      RAISE 'the item number is not valid';
    END IF;
    _amounts[n] := _price * _quantities[n];
    _infos[n] := _info;
    _total := _total + _amounts[n];
  END LOOP;
  INSERT INTO bench_tpcc.line
  SELECT _w, _d, _id, n, _items[n], _suppliers[n], _quantities[n], _amounts[n], NULL, _infos[n]
  FROM generate_series(1, cardinality(_items)) n;
  _total := _total * (1 - _discount / 10000::float) * (1 + _tax / 10000::float);
END $$;

CREATE FUNCTION payment(
  _w int, _d int, _customer_w int, _customer_d int, INOUT _c int, _number int, _amount int,
  OUT _balance bigint, OUT _name text, OUT _address text
) LANGUAGE plpgsql AS $$
BEGIN
  UPDATE bench_tpcc.warehouse_ytd SET ytd = ytd + _amount WHERE w = _w;
  UPDATE bench_tpcc.district_ytd SET ytd = ytd + _amount WHERE (w, d) = (_w, _d);
  IF _c = 0 THEN
    _c := bench_tpcc.find_by_name(_customer_w, _customer_d, _number);
  END IF;
  UPDATE bench_tpcc.customer
  SET balance = balance - _amount, ytd = ytd + _amount, payments = payments + 1,
    notes = CASE credit
      WHEN 'BC' THEN left(concat_ws(' ', _c, _customer_d, _customer_w, _d, _w, _amount, notes), 500)
      ELSE notes
    END
  WHERE (w, d, c) = (_customer_w, _customer_d, _c)
  RETURNING balance, last, address INTO _balance, _name, _address;
  INSERT INTO bench_tpcc.history
  SELECT _customer_w, _customer_d, _c, _w, _d, _amount, now(), warehouse.name || '    ' || district.name
  FROM bench_tpcc.warehouse, bench_tpcc.district
  WHERE warehouse.w = _w AND (district.w, d) = (_w, _d);
END $$;

CREATE FUNCTION order_status(
  _w int, _d int, _c int, _number int,
  OUT _name text, OUT _balance bigint, OUT _id int, OUT _entered timestamptz, OUT _carrier int,
  OUT _lines bench_tpcc.line[]
) LANGUAGE plpgsql STABLE AS $$
BEGIN
  IF _c = 0 THEN
    _c := bench_tpcc.find_by_name(_w, _d, _number);
  END IF;
  SELECT last, balance INTO _name, _balance FROM bench_tpcc.customer WHERE (w, d, c) = (_w, _d, _c);
  -- Ordering by `id + 0` keeps the planner from walking the whole district backwards instead.
  SELECT id, entered, carrier INTO _id, _entered, _carrier FROM bench_tpcc.orders
  WHERE (w, d, c) = (_w, _d, _c) ORDER BY id + 0 DESC LIMIT 1;
  _lines := ARRAY(SELECT line FROM bench_tpcc.line WHERE (w, d, id) = (_w, _d, _id));
END $$;

CREATE FUNCTION delivery(_w int, _carrier int, _futures int, OUT _delivered int) LANGUAGE plpgsql AS $$
DECLARE
  _id int; _c int; _amount bigint;
BEGIN
  _delivered := 0;
  FOR _d IN 1..10 LOOP
    DELETE FROM bench_tpcc.new_order
    WHERE (w, d) = (_w, _d) AND id = (SELECT min(id) FROM bench_tpcc.new_order WHERE (w, d) = (_w, _d))
    RETURNING id INTO _id;
    CONTINUE WHEN NOT FOUND;
    UPDATE bench_tpcc.orders SET carrier = _carrier WHERE (w, d, id) = (_w, _d, _id) RETURNING c INTO _c;
    WITH lines AS (
      UPDATE bench_tpcc.line SET delivered = now() WHERE (w, d, id) = (_w, _d, _id) RETURNING amount
    ) SELECT sum(amount) INTO _amount FROM lines;
    UPDATE bench_tpcc.customer SET balance = balance + _amount, deliveries = deliveries + 1
    WHERE (w, d, c) = (_w, _d, _c);
    _delivered := _delivered + 1;
  END LOOP;
END $$;

CREATE FUNCTION stock_level(_w int, _d int, _threshold int, _futures int) RETURNS bigint
LANGUAGE plpgsql STABLE AS $$
DECLARE
  _next int; _items int[];
BEGIN
  SELECT id INTO _next FROM bench_tpcc.next_order WHERE (w, d) = (_w, _d);
  _items := ARRAY(SELECT item FROM bench_tpcc.line WHERE (w, d) = (_w, _d) AND id BETWEEN _next - 20 AND _next - 1);
  RETURN (SELECT count(*) FROM bench_tpcc.stock WHERE w = _w AND item = ANY (_items) AND quantity < _threshold);
END $$;

-- The initial population

CREATE FUNCTION pick(low int, high int) RETURNS int LANGUAGE sql AS $$
  SELECT low + floor(random() * (high - low + 1))::int
$$;

CREATE FUNCTION filler(shortest int, longest int) RETURNS text LANGUAGE sql AS $$
  SELECT substr(repeat('qwertyuiopasdfghjklzxcvbnm0123456789', longest / 36 + 2), pick(1, 36), pick(shortest, longest))
$$;

CREATE FUNCTION load(_first int, _last int, _size int, _warehouses int) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  _w int; _d int;
  _items int := _size * 100 / 3; _names int := least(_size, 1000); _delivered int := _size * 7 / 10;
BEGIN
  FOR _index IN _first.._last LOOP
    _w := _index / 10 + 1;
    _d := _index % 10 + 1;
    IF _index = 0 THEN
      INSERT INTO item SELECT id, pick(1, 10000), pick(100, 10000), filler(14, 24), filler(26, 50)
      FROM generate_series(1, _items) id;
    END IF;
    IF _d = 1 THEN
      INSERT INTO stock SELECT _w, id, pick(10, 100), 0, 0, 0, filler(266, 290) FROM generate_series(1, _items) id;
      INSERT INTO warehouse VALUES (_w, pick(0, 2000), filler(6, 10), filler(41, 71));
      INSERT INTO warehouse_ytd VALUES (_w, _size * 10000::bigint);
    END IF;
    INSERT INTO district VALUES (_w, _d, pick(0, 2000), filler(6, 10), filler(41, 71));
    INSERT INTO district_ytd VALUES (_w, _d, _size * 1000::bigint);
    INSERT INTO next_order VALUES (_w, _d, _size + 1);
    INSERT INTO customer
    SELECT _w, _d, c, pick(0, 5000), -1000, 1000, 1, 0, now(), 5000000,
      CASE pick(1, 10) WHEN 1 THEN 'BC' ELSE 'GC' END, filler(8, 16),
      last_name(CASE WHEN c <= _names THEN c - 1 ELSE (pick(0, 255) | pick(0, 999)) % _names END),
      filler(57, 87), filler(300, 500)
    FROM generate_series(1, _size) c;
    INSERT INTO history SELECT _w, _d, c, _w, _d, 1000, now(), filler(12, 24) FROM generate_series(1, _size) c;
    INSERT INTO new_order SELECT _w, _d, id FROM generate_series(_delivered + 1, _size) id;
    WITH made AS (
      INSERT INTO orders
      SELECT _w, _d, id, c, now(), pick(5, 15), CASE WHEN id <= _delivered THEN pick(1, 10) END, true
      FROM (SELECT c, row_number() OVER (ORDER BY random()) AS id FROM generate_series(1, _size) c) shuffled
      RETURNING id, lines
    )
    INSERT INTO line
    SELECT _w, _d, id, number, pick(1, _items), _w, 5, CASE WHEN id > _delivered THEN pick(1, 999999) ELSE 0 END,
      CASE WHEN id <= _delivered THEN now() END, filler(24, 24)
    FROM made, generate_series(1, lines) number;
  END LOOP;
END $$;

-- The consistency conditions, numbered as in clause 3.3.2 of the standard

CREATE FUNCTION bench_tpcc.check(_size int, _warehouses int) RETURNS SETOF text LANGUAGE sql STABLE
SET search_path = bench_tpcc SET enable_nestloop = off SET work_mem = '256MB' AS $$
  WITH order_totals AS (
    SELECT w, d, id, c, lines, carrier, found, found_delivered, amount, new_order.id IS NOT NULL AS is_new
    FROM orders
    FULL JOIN (
      SELECT w, d, id, count(*) AS found, count(delivered) AS found_delivered,
        coalesce(sum(amount) FILTER (WHERE delivered IS NOT NULL), 0) AS amount
      FROM line GROUP BY w, d, id
    ) line_totals USING (w, d, id)
    FULL JOIN new_order USING (w, d, id)
  ), district_totals AS (
    SELECT w, d, count(*) AS orders, max(id) AS last_order, sum(lines) AS lines, sum(found) AS found,
      count(*) FILTER (WHERE is_new) AS waiting,
      min(id) FILTER (WHERE is_new) AS oldest, max(id) FILTER (WHERE is_new) AS newest
    FROM order_totals GROUP BY w, d
  ), customer_totals AS (
    SELECT balance, ytd, billed, paid FROM customer
    LEFT JOIN (SELECT w, d, c, sum(amount) AS billed FROM order_totals GROUP BY w, d, c) bills USING (w, d, c)
    LEFT JOIN (
      SELECT customer_w AS w, customer_d AS d, c, sum(amount) AS paid FROM history GROUP BY 1, 2, 3
    ) payments USING (w, d, c)
  ), districts AS (
    SELECT * FROM district_ytd JOIN next_order USING (w, d) LEFT JOIN district_totals USING (w, d)
    LEFT JOIN (SELECT w, d, sum(amount) AS paid FROM history GROUP BY w, d) payments USING (w, d)
    LEFT JOIN (SELECT w, d, sum(deliveries) AS deliveries FROM customer GROUP BY w, d) visits USING (w, d)
  ), warehouses AS (
    SELECT * FROM warehouse_ytd
    LEFT JOIN (SELECT w, sum(ytd) AS districts_ytd, sum(paid) AS paid FROM districts GROUP BY w) sums USING (w)
  ), conditions (number, holds) AS (
    SELECT 1, ytd = districts_ytd FROM warehouses
    UNION SELECT 2, id - 1 = last_order AND (waiting = 0 OR id - 1 = newest) FROM districts
    UNION SELECT 3, waiting = 0 OR newest - oldest + 1 = waiting FROM districts
    UNION SELECT 4, lines = found FROM districts
    UNION SELECT 5, (carrier IS NULL) = is_new FROM order_totals
    UNION SELECT 6, lines = found FROM order_totals
    UNION SELECT 7, found_delivered = CASE WHEN carrier IS NULL THEN 0 ELSE found END FROM order_totals
    UNION SELECT 8, ytd = paid FROM warehouses
    UNION SELECT 9, ytd = paid FROM districts
    UNION SELECT 10, balance = billed - paid FROM customer_totals
    UNION SELECT 11, orders - waiting = _size * 7 / 10 + deliveries FROM districts
    UNION SELECT 12, balance + ytd = billed FROM customer_totals
  )
  SELECT format('consistency condition %s fails', number) FROM conditions WHERE holds IS NOT TRUE
$$;
