package keygen

import (
	"encoding/json"
	"testing"

	"github.com/tollgate-gateway/tollgate/verify"
)

func TestMetadataLimits(t *testing.T) {
	for text, want := range map[string]verify.Limits{
		`{}`: {}, `null`: {}, `{"tollgateQuota":null,"tollgateRate":" ","tollgateConcurrency":[],"quota":"1 day"}`: {},
		`{"tollgateQuota":" 1 day ","tollgateConcurrency":4}`: {Quota: "1 day", Concurrency: "4"},
		`{"tollgateRate":["1 1s","9 1m"]}`:                    {Rate: "1 1s,9 1m"},
		`{"tollgateQuota":{"day":1},"tollgateRate":false}`:    {Quota: `{"day":1}`, Rate: "false"},
		`{"tollgateSeats":5,"seats":9}`:                       {Seats: "5"},
		`{"tollgateSeats":null,"seats": 9}`:                   {Seats: "9"},
		`{"seats":"unlimited"}`:                               {Seats: "unlimited"},
		`{"seats":"five"}`:                                    {Seats: "five"},
		`{"tollgateSeats":{"most":5}}`:                        {Seats: `{"most":5}`},
		`{"seats":["ann","bob"]}`:                             {}, `{"seats":{"ann":1}}`: {}, `{"seats":true}`: {}, `{"seats":null}`: {},
	} {
		var m metadata
		if err := json.Unmarshal([]byte(text), &m); err != nil {
			t.Fatal(err)
		}
		if got := m.limits(); (got == nil) != (want == verify.Limits{}) || got != nil && *got != want {
			t.Errorf("%s: got %+v, want %+v", text, got, want)
		}
	}
}
