// Reads just enough of an SQL text to find the statements that would end a transaction.

export interface Dialect {
  /** Matches a string, a quoted name or a comment, even an unfinished one, in linear time. */
  readonly ignored: RegExp;
  /** Matches a statement that commits, rolls back, or begins another transaction. */
  readonly ending: RegExp;
}

export const COMMIT = /^(commit|end)\b/i;
export const ROLLBACK = /^(rollback|abort)\b(?!\s+((work|transaction)\s+)?to\b)/i;
const SIMPLE_START = /^(?:(?:select|insert|update|delete) |\w+$)/i;
const ATOMIC_BODY = /^create\b.*\bbegin\s+atomic\b(?!\s+end$)/is;

const QUOTED = /'[^']*'?|"[^"]*"?/;
const BACKQUOTED = /`[^`]*`?/;
const BLOCK_COMMENT = /\/\*[^]*?(?:\*\/|$)/;
/** A quote ends these strings only after an even number of backslashes. */
const ESCAPED_SINGLE = /'[^]*?(?:(?<!\\)(?:\\\\)*'|$)/;
const ESCAPED_DOUBLE = /"[^]*?(?:(?<!\\)(?:\\\\)*"|$)/;
const STANDARD_ENDINGS = [COMMIT, ROLLBACK, /^(begin|start)\b/, /^prepare\s+transaction$/];

export const POSTGRES: Dialect = {
  ignored: anyOf('g', [
    new RegExp(`(?<![\\w$])[eE](?:${ESCAPED_SINGLE.source})+`),
    /(?<![\w$\x80-\uffff])(\$(?!\d)[\w\x80-\uffff]*\$)[^]*?(?:\1|$)/,
    QUOTED,
    // Block comments nest, so `blankOut` has to find their end.
    /--[^\n\r]*|\/\*/,
  ]),
  ending: anyOf('i', STANDARD_ENDINGS),
};

export const SQLITE: Dialect = {
  // The driver takes one statement at a time, so a semicolon can only be in a trigger's body.
  ignored: anyOf('g', [QUOTED, BACKQUOTED, BLOCK_COMMENT, /--[^\n]*|\[[^\]]*\]?|;/]),
  ending: POSTGRES.ending,
};

/** The server executes the content of a `/*!` or `/*M!` comment, so only its marks are ignored. */
const MYSQL_COMMENTS = [/\/\*M?!\d*|\*\/(?!\*)/, BLOCK_COMMENT, /(?:#|--(?=\s))[^\n]*/];

export const MYSQL: Dialect = {
  ignored: anyOf('g', [ESCAPED_SINGLE, ESCAPED_DOUBLE, BACKQUOTED, ...MYSQL_COMMENTS]),
  // See "Statements That Cause an Implicit Commit" in the manuals of MySQL and MariaDB.
  ending: anyOf('is', [
    ROLLBACK,
    /^(begin\s+not\s+atomic\s+)?commit\b|^(start|stop|xa)\b|^begin(\s+work)?$/,
    /^(create|drop)\b(?!\s+(or\s+replace\s+)?temporary\s+tables?\b|\s+prepare\b)/,
    /^(alter|rename|truncate|grant|revoke|lock|install|uninstall|import)\b/,
    /^(cache|change|check|flush|optimize|repair|reset|backup|shutdown)\b|^load\s+index\b/,
    /^analyze\s+((local|no_write_to_binlog)\s+)?tables?\b/,
    /^set\s+(password|default\s+role)\b|^set\b.*(?<![\w@])(@@)?autocommit\s*:?=/,
  ]),
};

export const MYSQL_WITHOUT_ESCAPES: Dialect = {
  ignored: anyOf('g', [QUOTED, BACKQUOTED, ...MYSQL_COMMENTS]),
  ending: MYSQL.ending,
};

/** The statements of `sql`. Their strings, quoted names and comments may be left out. */
export function splitStatements(sql: string, dialect: Dialect): string[] {
  // Most texts are one statement, of which only the first word matters.
  if (SIMPLE_START.test(sql) && !sql.includes(';')) return [sql];
  const statements = [];
  let isInBody = false;
  for (const part of blankOut(sql, dialect).split(';')) {
    const statement = part.trim();
    if (statement && !isInBody) statements.push(statement);
    // PostgreSQL's `begin atomic` starts a function body that has no quotes around it.
    isInBody = isInBody ? !COMMIT.test(statement) : ATOMIC_BODY.test(statement);
  }
  return statements;
}

function blankOut(sql: string, { ignored }: Dialect): string {
  let text = '';
  let position = 0;
  for (;;) {
    ignored.lastIndex = position;
    const match = ignored.exec(sql);
    if (!match) return text + sql.slice(position);
    text += `${sql.slice(position, match.index)} `;
    position = match[0] === '/*' ? findCommentEnd(sql, ignored.lastIndex) : ignored.lastIndex;
  }
}

function findCommentEnd(sql: string, start: number): number {
  const marks = /\/\*|\*\//g;
  marks.lastIndex = start;
  for (let depth = 1; depth > 0;) {
    const mark = marks.exec(sql);
    if (!mark) return sql.length;
    depth += mark[0] === '/*' ? 1 : -1;
  }
  return marks.lastIndex;
}

function anyOf(flags: string, patterns: RegExp[]): RegExp {
  return new RegExp(patterns.map(({ source }) => source).join('|'), flags);
}
