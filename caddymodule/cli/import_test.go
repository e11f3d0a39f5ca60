package cli

import (
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"
)

const (
	exportedRecord = `{"record":{"license_id":"ann-1","created_at":"2026-01-02T03:04:05Z","product":"acme","name":"Zoë"}}` + "\n"
	smallExport    = `{"tollgate_licenses":1}` + "\n" + exportedRecord + `{"lines":1}` + "\n"
)

func exportedNames(text string) (names string, err error) {
	err = scanExport(strings.NewReader(text), func(line exportLine) error {
		names += line.Record.Name
		return nil
	})
	return names, err
}

func TestAnExportAsWindowsSavesIt(t *testing.T) {
	crlf := strings.ReplaceAll(smallExport, "\n", "\r\n\r\n")
	utf16, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(crlf)
	for _, text := range []string{smallExport, "\ufeff" + crlf, utf16} {
		if names, err := exportedNames(text); names != "Zoë" || err != nil {
			t.Errorf("%q: got %q, %v", text, names, err)
		}
	}
}

func TestAnExportThatIsCutAnywhereIsRefused(t *testing.T) {
	for size := range len(strings.TrimSpace(smallExport)) {
		if _, err := exportedNames(smallExport[:size]); err == nil {
			t.Errorf("the first %d bytes pass for an export", size)
		}
	}
}

func TestFaultsOfAnExport(t *testing.T) {
	changed := func(old, replacement string) string { return strings.Replace(smallExport, old, replacement, 1) }
	for want, text := range map[string]string{
		"format 2, from a newer release":      changed(`licenses":1`, `licenses":2,"more":true`),
		"and the file has 0":                  changed(exportedRecord, ""),
		"line 4: there is more":               smallExport + smallExport,
		"line 2: it is not UTF-8":             changed("ë", "\xeb"),
		"line 2: a time is not":               changed("T03", " 03"),
		`line 2: it has the unknown field "x`: changed(`"name"`, `"x"`),
		"line 2: name: want one line":         changed("Zoë", `\u001b`),
		"line 2: it is longer than 8 MiB":     changed("Zoë", strings.Repeat("x", maxExportLine)),
		"line 2: want a record":               changed(exportedRecord, "{}\n"),
	} {
		if _, err := exportedNames(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
