package capability

import (
	"bytes"
	"crypto/ed25519"
	"encoding/base64"
	"fmt"
	"slices"
	"strings"

	"github.com/biscuit-auth/biscuit-go/v2/pb"
	"google.golang.org/protobuf/proto"

	"github.com/tollgate-gateway/tollgate/verify"
)

// A valid block nests nine messages deep.
var unmarshal = proto.UnmarshalOptions{RecursionLimit: 12}.Unmarshal

func malformed(format string, args ...any) error {
	return fmt.Errorf("%w: %s", verify.ErrMalformed, fmt.Sprintf(format, args...))
}

func hasUnknown(m proto.Message) bool { return len(m.ProtoReflect().GetUnknown()) > 0 }

// openEnvelope decodes and validates all of a token but the contents of its blocks.
func openEnvelope(text string) (*pb.Biscuit, error) {
	if len(text) > MaxSize {
		return nil, malformed("the token is longer than %d characters", MaxSize)
	}
	raw, err := base64.RawURLEncoding.DecodeString(strings.TrimRight(text, "="))
	if err != nil {
		return nil, malformed("the token is not URL-safe base64")
	}
	e := new(pb.Biscuit)
	if unmarshal(raw, e) != nil {
		return nil, malformed("the token is cut short or is not a Biscuit")
	}
	if len(e.Blocks) > MaxDepth {
		return nil, ErrTooDeep
	}
	if hasUnknown(e) || hasUnknown(e.Proof) {
		return nil, malformed("the token has unknown fields")
	}
	for _, b := range signedBlocks(e) {
		if hasUnknown(b) || hasUnknown(b.NextKey) || b.NextKey.GetAlgorithm() != pb.PublicKey_Ed25519 {
			return nil, ErrNewerDatalog
		}
		if len(b.NextKey.Key) != ed25519.PublicKeySize || len(b.Signature) != ed25519.SignatureSize {
			return nil, malformed("a key or a signature in the token has the wrong length")
		}
	}
	if len(e.Proof.GetNextSecret()) != ed25519.SeedSize && len(e.Proof.GetFinalSignature()) != ed25519.SignatureSize {
		return nil, malformed("the token's proof has the wrong length")
	}
	return e, nil
}

func envelopeText(e *pb.Biscuit) (string, error) {
	raw, err := proto.Marshal(e)
	if err != nil {
		return "", err
	}
	text := base64.URLEncoding.EncodeToString(raw)
	if len(text) > MaxSize {
		return "", fmt.Errorf("the token would have %d characters; the limit is %d", len(text), MaxSize)
	}
	return text, nil
}

func signedBlocks(e *pb.Biscuit) []*pb.SignedBlock {
	return append([]*pb.SignedBlock{e.Authority}, e.Blocks...)
}

// signedBytes is the block, the next key's algorithm as four bytes, and that key.
func signedBytes(b *pb.SignedBlock) []byte {
	return slices.Concat(b.Block, []byte{0, 0, 0, 0}, b.NextKey.Key)
}

func sealedBytes(last *pb.SignedBlock) []byte { return append(signedBytes(last), last.Signature...) }

func signedBy(key ed25519.PublicKey, b *pb.SignedBlock) bool {
	return len(key) == ed25519.PublicKeySize && ed25519.Verify(key, signedBytes(b), b.Signature)
}

// chainVerifies checks every signature after the authority block's, and the proof.
func chainVerifies(e *pb.Biscuit) bool {
	last := e.Authority
	for _, b := range e.Blocks {
		if !signedBy(last.NextKey.Key, b) {
			return false
		}
		last = b
	}
	if seed := e.Proof.GetNextSecret(); seed != nil {
		return bytes.Equal(publicHalf(ed25519.NewKeyFromSeed(seed)), last.NextKey.Key)
	}
	return ed25519.Verify(last.NextKey.Key, sealedBytes(last), e.Proof.GetFinalSignature())
}

func publicHalf(key ed25519.PrivateKey) []byte { return key[ed25519.SeedSize:] }

// sign returns the signed block, and the proof for a token that ends with it.
func sign(key, next ed25519.PrivateKey, contents *pb.Block) (*pb.SignedBlock, *pb.Proof, error) {
	if len(key) != ed25519.PrivateKeySize {
		return nil, nil, fmt.Errorf("the signing key has %d bytes, want %d", len(key), ed25519.PrivateKeySize)
	}
	raw, err := proto.Marshal(contents)
	if err != nil {
		return nil, nil, err
	}
	b := &pb.SignedBlock{Block: raw, NextKey: &pb.PublicKey{Algorithm: pb.PublicKey_Ed25519.Enum(), Key: publicHalf(next)}}
	b.Signature = ed25519.Sign(key, signedBytes(b))
	return b, &pb.Proof{Content: &pb.Proof_NextSecret{NextSecret: next.Seed()}}, nil
}
