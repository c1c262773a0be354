import type { Summary } from './documents';

const WORDS = {
  en: { title: 'Documents', name: 'Name', size: 'Size in bytes' },
  de: { title: 'Dokumente', name: 'Name', size: 'Größe in Bytes' },
};

type Language = keyof typeof WORDS;

export function toHtml(documents: Summary[], language: Language): string {
  const words = WORDS[language];
  const rows = documents.map(
    ({ id, name, size }) =>
      `<tr><td><a href="/documents/${id}">${escapeHtml(name)}</a><td>${size.toLocaleString(language)}`,
  );
  return `<!doctype html>
<html lang="${language}">
<meta charset="utf-8">
<title>${words.title}</title>
<style>body { font-family: sans-serif } th, td { padding: 0.2em 2em 0.2em 0; text-align: left }</style>
<h1>${words.title}</h1>
<table>
<tr><th>${words.name}<th>${words.size}
${rows.join('\n')}
</table>
`;
}

export function toCsv(documents: Summary[], language: Language): string {
  const words = WORDS[language];
  const rows = documents.map(({ id, name, size }) => `${id},${csvText(name)},${size}`);
  // Without the byte-order mark, Excel reads UTF-8 as a legacy code page.
  return [`\ufeffID,${words.name},${words.size}`, ...rows, ''].join('\r\n');
}

function escapeHtml(text: string): string {
  return text.replace(/[&<>"']/g, (char) => `&#${char.charCodeAt(0)};`);
}

/**
 * A spreadsheet runs a cell that starts like a formula, quoted or not, unless an apostrophe leads.
 * Where the list separator is a semicolon, a cell starts after each of those too.
 */
function csvText(text: string): string {
  return `"${text.replace(/(^|;)(?=\s*[=+@-])/g, "$1'").replaceAll('"', '""')}"`;
}
