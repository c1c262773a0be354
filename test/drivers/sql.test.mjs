// Which texts would end a transaction. The contract sends some of these to real servers.
import { expect } from 'chai';
import { MYSQL, POSTGRES, splitStatements, SQLITE } from '../../dist/drivers/guards/sql.js';

const ends = (sql, dialect) => splitStatements(sql, dialect).some((it) => dialect.ending.test(it));

const CASES = {
  PostgreSQL: {
    dialect: POSTGRES,
    ending: [
      'abort',
      "prepare transaction 'a'",
      'rollback /* to */ and chain',
      '/* a /* b */ c */ commit',
      "select '\\'; commit",
      "select e'\\\\'; commit",
      "select date'\\'; commit",
      'select 1 as a$b$; commit; select 1 as c$b$',
      'select $1, $a$ $A$ $a$; commit',
      'select 1 -- a\r; commit',
      'create function f() returns int begin atomic select 1; end; commit',
      'create procedure p() begin atomic end; commit',
    ],
    harmless: [
      'rollback work to savepoint a',
      'rollback/**/to a',
      'prepare transaction as select 1',
      'create table a (n int); truncate a',
      '/* a /* b */ ; commit */ select 1',
      "select E'a''\\'; commit'",
      'select 1 as "; commit"',
      'do $$ begin perform 1; end $$',
      'do $body$ begin perform $$;$$; end; $body$',
      'create function f() returns int begin atomic select case when true then 1 end; end',
    ],
  },
  MySQL: {
    dialect: MYSQL,
    ending: [
      '# a\ncommit',
      'select 1--1; commit',
      "select 2*/*'*/3; commit",
      "select '\\\\'; commit",
      '/* a /* b */ commit',
      '/*M!100000 begin */',
      'create or replace table a (n int)',
      'set autocommit=1',
      "set password = 'a'",
      'begin not atomic commit; end',
    ],
    harmless: [
      'select \'a\\\'; commit\', "\\"; commit", 1 as `; commit`',
      'create or replace temporary table a (n int)',
      'drop prepare a',
      'analyze select 1',
      'checksum table a',
      'load data infile "a" into table a',
      'set @autocommit = @@autocommit',
      'begin not atomic if 1 then select 1; end if; end',
    ],
  },
  SQLite: {
    dialect: SQLITE,
    ending: ['end transaction', '; /* a /* b */ commit'],
    harmless: [
      'rollback transaction to a',
      'create trigger a after insert on b begin select 1; end',
    ],
  },
};

for (const [name, { dialect, ending, harmless }] of Object.entries(CASES)) {
  describe(`the SQL of ${name}`, () => {
    it('ends a transaction only outside strings, comments and function bodies', () => {
      expect(ending.filter((sql) => !ends(sql, dialect))).to.eql([]);
      expect(harmless.filter((sql) => ends(sql, dialect))).to.eql([]);
    });

    // A scan in quadratic time would not finish these.
    it('is read to its end, however long and repetitive it is', () => {
      for (const start of ['', "e'", '/*', '$a$', 'set ', 'create ', 'rollback']) {
        for (const piece of [' ', '\\', "\\'", "''", '/*', '$a', ' $a', 'begin ', '(', '@']) {
          const sql = `${start}${piece.repeat(200_000)} to`;
          expect(ends(sql, dialect)).to.equal(ends(`${start}${piece.repeat(2)} to`, dialect));
        }
      }
    });
  });
}
