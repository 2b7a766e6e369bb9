// Signs with go-jose through Keyturn. For each line of claims on standard input, it prints a JWT.
// It reads KEYTURN_URL, KEYTURN_TOKEN and, for a set other than the default one, KEYTURN_KEY_SET.
package main

import (
	"bufio"
	"bytes"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"log"
	"net/http"
	"net/url"
	"os"
	"sync/atomic"
	"time"

	jose "gopkg.in/square/go-jose.v2"
)

// Keyturn signs for one key set. Several goroutines may share it.
type Keyturn struct {
	URL, Credential, KeySet string
	cached                  atomic.Pointer[signer]
}

// Refusal is an error that Keyturn answered with.
type Refusal struct{ Code, Message string }

func (r *Refusal) Error() string { return r.Code + ": " + r.Message }

var client = &http.Client{Timeout: 10 * time.Second}

func (k *Keyturn) call(method, path string, body []byte, answer any) error {
	request, err := http.NewRequest(method, k.URL+path, bytes.NewReader(body))
	if err != nil {
		return err
	}
	request.Header.Set("Authorization", "Bearer "+k.Credential)
	request.Header.Set("Content-Type", "application/json")
	response, err := client.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode == http.StatusOK {
		return json.NewDecoder(response.Body).Decode(answer)
	}
	var refusal Refusal
	if json.NewDecoder(response.Body).Decode(&refusal) != nil {
		return errors.New(response.Status)
	}
	return &refusal
}

// signer is a jose.OpaqueSigner for one key, so that a header's alg and kid always agree.
type signer struct {
	keyturn *Keyturn
	key     jose.JSONWebKey
	until   time.Time
}

func (s *signer) Public() *jose.JSONWebKey { return &s.key }

func (s *signer) Algs() []jose.SignatureAlgorithm {
	return []jose.SignatureAlgorithm{jose.SignatureAlgorithm(s.key.Algorithm)}
}

func (s *signer) SignPayload(input []byte, _ jose.SignatureAlgorithm) ([]byte, error) {
	body, _ := json.Marshal(map[string]string{"key_set": s.keyturn.KeySet, "signing_input": string(input)})
	var answer struct{ Signature string }
	if err := s.keyturn.call("POST", "/api/v1/sign-jws", body, &answer); err != nil {
		return nil, err
	}
	return base64.RawURLEncoding.DecodeString(answer.Signature)
}

func (k *Keyturn) current() (*signer, error) {
	if cached := k.cached.Load(); cached != nil && time.Now().Before(cached.until) {
		return cached, nil
	}
	var answer struct {
		PublicKey    jose.JSONWebKey `json:"public_key"`
		RefreshAfter string          `json:"refresh_after"`
	}
	if err := k.call("GET", "/api/v1/signer?key_set="+url.QueryEscape(k.KeySet), nil, &answer); err != nil {
		return nil, err
	}
	wait, err := time.ParseDuration(answer.RefreshAfter)
	if err != nil {
		return nil, err
	}
	fresh := &signer{k, answer.PublicKey, time.Now().Add(wait)}
	k.cached.Store(fresh)
	return fresh, nil
}

func (k *Keyturn) signOnce(claims []byte) (string, error) {
	opaque, err := k.current()
	if err != nil {
		return "", err
	}
	key := jose.SigningKey{Algorithm: opaque.Algs()[0], Key: opaque}
	joseSigner, err := jose.NewSigner(key, (&jose.SignerOptions{}).WithType("JWT"))
	if err != nil {
		return "", err
	}
	signed, err := joseSigner.Sign(claims)
	if err != nil {
		return "", err
	}
	return signed.CompactSerialize()
}

// Sign returns a JWT. If the cached key has stopped signing, it fetches the new one and tries again.
func (k *Keyturn) Sign(claims []byte) (string, error) {
	jwt, err := k.signOnce(claims)
	var refusal *Refusal
	if errors.As(err, &refusal) && refusal.Code == "failed_precondition" {
		k.cached.Store(nil)
		return k.signOnce(claims)
	}
	return jwt, err
}

func main() {
	keyturn := &Keyturn{
		URL:        os.Getenv("KEYTURN_URL"),
		Credential: os.Getenv("KEYTURN_TOKEN"),
		KeySet:     os.Getenv("KEYTURN_KEY_SET"),
	}
	for lines := bufio.NewScanner(os.Stdin); lines.Scan(); {
		jwt, err := keyturn.Sign(lines.Bytes())
		if err != nil {
			log.Fatal(err)
		}
		fmt.Println(jwt)
	}
}
