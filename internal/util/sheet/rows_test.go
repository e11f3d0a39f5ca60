package sheet_test

import (
	"strings"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/util/sheet"
)

func TestCountsAreBounded(t *testing.T) {
	wide := strings.Repeat("x,", 9_999) + "x\n"
	for name, c := range map[string]struct{ in, want string }{
		"rows":               {strings.Repeat("x\n", 1_000_002), "line 1000002: a list has at most 1000000 rows"},
		"cells":              {strings.Repeat(wide, 1001), "line 1001: a list has at most"},
		"columns":            {"a,b\n1,2\n1" + strings.Repeat(",", 16_384), "line 3: a row has at most 16384 cells"},
		"a line of commas":   {strings.Repeat(",", 2<<20), "line 1: a row is longer than 1 MiB"},
		"a row across lines": {"a,b\n" + strings.Repeat("\"\n\",", 1<<20), "a row is longer than 1 MiB"},
	} {
		if _, err := sheet.Parse([]byte(c.in), rank); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s: got %v, want an error with %q", name, err, c.want)
		}
	}
}

func TestEmptyRowsDoNotCount(t *testing.T) {
	const blank, empty = 2 << 20, 1 << 20
	s, err := sheet.Parse([]byte(strings.Repeat("\n", blank)+"a,b\n"+strings.Repeat(",\n", empty)+"1,2\n"), rank)
	if err != nil || s.HeaderLine != blank+1 || len(s.Rows) != 1 || s.Rows[0].Line != blank+empty+2 {
		t.Errorf("got %+v, %v", s, err)
	}
}
