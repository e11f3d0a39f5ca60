package sheet_test

import (
	"strings"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/util/sheet"
)

func TestParseThenWrite(t *testing.T) {
	for name, c := range map[string]struct{ in, want string }{
		"CRLF":             {"a,b\r\n1,2\r\n", "a,b\n1,2\n"},
		"CR":               {"a,b\r1,2", "a,b\n1,2\n"},
		"byte-order mark":  {"\ufeffa,b\n1,é\n", "\ufeffa,b\n1,é\n"},
		"UTF-16 with tabs": {"\xff\xfea\x00\t\x00b\x00\n\x001\x00\t\x00\xe9\x00", "\ufeffa\tb\n1\té\n"},
		"legacy code page": {"a\nJos\xe9\n\xcf\xf0\n", "a\nJos\xe9\n\xcf\xf0\n"},
		"semicolons":       {"\"a,,\";b\n1,5;2\n", "a,,;b\n1,5;2\n"},
		"sep line":         {"sep=;\na,b;c\n1;2\n", "sep=;\na,b;c\n1;2\n"},
		"empty rows":       {"\n,,\na,b,\n-,-\n1, \"2,3\",\n,,\n\x1a", "a,b\n1,\"2,3\"\n"},
		"title":            {"=List;\n;\na;b\n1;2\n", "'=List;\na;b\n1;2\n"},
		"row numbers":      {",a\n0,x\n", ",a\n0,x\n"},
		"formulas":         {"=a,b,c,d,e\n=1+1,+A1,\" -A1\",@SUM(A1),-5\n", "'=a,b,c,d,e\n'=1+1,'+A1,' -A1,'@SUM(A1),-5\n"},
		"defused already":  {"a\n'=1\n", "a\n'=1\n"},
	} {
		s, err := sheet.Parse([]byte(c.in), rank)
		if err != nil {
			t.Errorf("%s: %v", name, err)
			continue
		}
		var out strings.Builder
		if err := s.Write(&out); err != nil || out.String() != c.want {
			t.Errorf("%s: got %q, %v; want %q", name, out.String(), err, c.want)
		}
	}
}

func TestAFormulaBehindAnotherSeparatorIsQuoted(t *testing.T) {
	for _, c := range []struct {
		separator  rune
		cell, want string
	}{
		{',', "a;=1+1", `"a;=1+1"`},
		{',', ";=1+1", `";=1+1"`},
		{',', "a\t @A1", "\"a\t @A1\""},
		{';', "a,=1+1", `"a,=1+1"`},
		{',', "pro;export", "pro;export"},
		{';', "1,5", "1,5"},
		{',', `a "b"`, `"a ""b"""`},
		{',', " a", `" a"`},
		{',', "a\r\nb", "\"a\r\nb\""},
	} {
		var out strings.Builder
		if err := sheet.WriteRows(&out, c.separator, [][]string{{c.cell}}); err != nil || out.String() != c.want+"\n" {
			t.Errorf("%q: got %q, %v; want %q", c.cell, out.String(), err, c.want)
		}
	}
}

func rank(cell string) sheet.Rank {
	return map[string]sheet.Rank{"expires": sheet.Certain, "name": sheet.Likely, "trial": sheet.Likely}[cell]
}

func TestHeaderIsFound(t *testing.T) {
	for in, want := range map[string]string{
		"List\na,b\n1,2\n":               "a b",
		"List,\n,\nof 2030,\na,b\n1,2\n": "a b",
		"List, 2030\nname;b\n1;2,5\n":    "name b",
		"The \"A\" list\na\tb\n1\t2\n":   "a b",
		"Who,What\nname,expires\n1,2\n":  "name expires",
		"List,,2030\nname,b,c\n1,2,3\n":  "name b c",
		"List\n\nname\nAnn\n":            "name",
		"a,b\nAnn,trial\nBob,paid\n":     "a b",
		"a;b\nAnn;pro,trial\nBob;x,y\n":  "a b",
		"expires,b\n1,expires\n2,3\n":    "expires b",
	} {
		s, err := sheet.Parse([]byte(in), rank)
		if err != nil || strings.Join(s.Header, " ") != want {
			t.Errorf("%q: got %+v, %v; want the header %q", in, s, err, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add("sep=;\n=List\n\nname;expires\n\"a\nb\";1\n")
	f.Fuzz(func(t *testing.T, in string) {
		s, err := sheet.Parse([]byte(in), rank)
		if err != nil {
			return
		}
		for _, row := range s.Rows {
			if len(row.Cells) != len(s.Header) || row.Line <= s.HeaderLine {
				t.Errorf("line %d does not fit the header", row.Line)
			}
		}
	})
}

func TestParseRefusals(t *testing.T) {
	for in, want := range map[string]string{
		"":                        "no rows",
		"a,b\n":                   "no rows",
		"PK\x03\x04\x14\x00\x00":  "save the sheet as CSV",
		"List\n\na,b\n1,2,3\n":    "line 4: it has 3 cells but the header names 2",
		"Who,,What\na,b,c\n1,2,3": "line 1: column 2 has no name",
		"sep=;\na;b\n\n1\n":       "line 4: it has 1 of the header's 2 cells",
		"a,b\n1,2\na,b\n":         "line 3: it repeats the header",
		"a,b\nx,2\nTotal,2\n":     "line 3: it is a row of totals",
		"a,b\n\"1,2\n3,4\n":       "line 2: a quotation mark",
	} {
		if _, err := sheet.Parse([]byte(in), rank); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want an error with %q", in, err, want)
		}
	}
}

func TestValue(t *testing.T) {
	for cell, want := range map[string]string{"\u00a0pro\u00a0": "pro", "'-abc": "-abc", "'abc": "'abc"} {
		if got := sheet.Value(cell); got != want {
			t.Errorf("%q: got %q, want %q", cell, got, want)
		}
	}
}
