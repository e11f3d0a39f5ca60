package control

import (
	"encoding/json"
	"errors"
	"strings"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/revocation"
	"github.com/tollgate-gateway/tollgate/internal/util/intake"
)

func TestListsInAnAnswerAreBounded(t *testing.T) {
	for list, item := range map[string]string{"changes": "{}", "revoked_token_ids": "[]"} {
		body := `{"healthy":true,"` + list + `":[` + strings.Repeat(item+",", revocation.MaxIDs) + item + "]}"
		if err := json.Unmarshal([]byte(body), new(response)); !errors.Is(err, intake.ErrLongList) {
			t.Errorf("%s: got %v", list, err)
		}
	}
}

func TestPartOfAnID(t *testing.T) {
	const id = "6b1f0c1e-52a7-4c0b-9d55-0e8f3a7c2d41"
	r := newRig(t)
	for i, step := range []struct {
		path, body      string
		status, revoked int
	}{
		{"/revoke", `{"license_id":"6b1f0c1e"}`, 400, 0},
		{"/revoke", `{"license_id":"` + id + `"}`, 200, 1},
		{"/restore", `{"license_id":"6b1f0c1e"}`, 200, 0},
		{"/revoke", `{"license_id":"deadbeef","exact":true}`, 200, 1},
		{"/restore", `{"license_id":"deadbeef"}`, 200, 0},
	} {
		if status, text := r.post(adminToken, step.path, step.body); status != step.status || r.server.revoked.Len() != step.revoked {
			t.Errorf("step %d: got %d %s, and %d revoked", i, status, text, r.server.revoked.Len())
		}
	}
}
