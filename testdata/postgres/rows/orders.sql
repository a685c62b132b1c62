-- The README's table, before its accident.
create table orders (id int primary key, item text, price numeric(6, 2), status text);
insert into orders select n, (array['tea', 'jam', 'rye'])[n % 3 + 1], 2 + n % 7 * 0.45, 'new' from generate_series(1, 400) n;
