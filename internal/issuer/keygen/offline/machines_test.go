package offline

import (
	"testing"

	"github.com/tollgate-gateway/tollgate/keygen/keygentest"
	"github.com/tollgate-gateway/tollgate/verify"
)

func TestMachineFileServesOnlyItsOwnPair(t *testing.T) {
	s := keygentest.NewSigner("ED25519_SIGN")
	r := newRig(t, s.PublicKey(), Config{Dir: dirWith(t,
		s.File(keygentest.File{ID: "a", Key: "same", Fingerprint: "same"}),
		s.File(keygentest.File{ID: "b", Key: "key", Fingerprint: "machine"}),
	)})
	r.want("same", "same", nil)
	r.want("made-up", "made-up", verify.ErrUnknown)
	r.want("machine", "key", verify.ErrUnknown)
	r.want("key", "machine", nil)
}
