-- The README's example: an UPDATE with no WHERE, between ordinary work.
update orders set status = 'shipped' where id = 2;
update orders set price = 0;
insert into orders values (401, 'oats', 3.20, 'new');
update orders set status = 'shipped' where id = 1;
