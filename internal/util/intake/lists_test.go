package intake_test

import (
	"errors"
	"io"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/tollgate-gateway/tollgate/internal/util/intake"
)

func TestLimitLists(t *testing.T) {
	for text, want := range map[string]error{
		`{"a":[1,2,3],"b":["","",""],"c":1,"d":2}`: nil,
		`{"a":[",,,,","\",,,,","]"]}`:              nil,
		`{"a":[[1,2,3,4],{"b":1},[]]}`:             nil,
		`{"a":["","","",""]}`:                      intake.ErrLongList,
		`{"a":["\\","]",null,null]}`:               intake.ErrLongList,
		`{"a":[{},[],{},[]]}`:                      intake.ErrLongList,
	} {
		for _, r := range []io.Reader{strings.NewReader(text), iotest.OneByteReader(strings.NewReader(text))} {
			got, err := io.ReadAll(intake.LimitLists(r, 3))
			if !errors.Is(err, want) || (string(got) == text) != (want == nil) {
				t.Errorf("%s: got %s, %v; want %v", text, got, err, want)
			}
		}
	}
}
