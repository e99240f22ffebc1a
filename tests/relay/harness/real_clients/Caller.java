// Sends calls with the JDK's HttpClient, OkHttp and Jetty's client. mod.rs describes the lines.
// Each client has its default settings, except that it follows no redirect and repeats no call.

import java.io.*;
import java.net.URI;
import java.net.http.*;
import java.security.KeyStore;
import java.security.cert.CertificateFactory;
import java.util.*;
import java.util.concurrent.*;
import javax.net.ssl.*;
import org.eclipse.jetty.client.util.BytesContentProvider;
import org.eclipse.jetty.http2.client.HTTP2Client;
import org.eclipse.jetty.http2.client.http.HttpClientTransportOverHTTP2;
import org.eclipse.jetty.util.ssl.SslContextFactory;

public class Caller {
    record Call(String method, String url, byte[] body, Map<String, String> headers) {}

    record Reply(String version, int status, Map<String, String> headers, byte[] body) {}

    interface Client {
        Reply send(Call call) throws Exception;
    }

    static SSLContext tls;
    static X509TrustManager trust;

    public static void main(String[] files) throws Exception {
        var cas = KeyStore.getInstance("PKCS12");
        cas.load(null, null);
        var ca = CertificateFactory.getInstance("X.509").generateCertificate(new FileInputStream(files[0]));
        cas.setCertificateEntry("ca", ca);
        var trusted = TrustManagerFactory.getInstance("PKIX");
        trusted.init(cas);
        trust = (X509TrustManager) trusted.getTrustManagers()[0];
        var password = files[2].toCharArray();
        var keys = KeyManagerFactory.getInstance("SunX509");
        keys.init(KeyStore.getInstance(new File(files[1]), password), password);
        tls = SSLContext.getInstance("TLS");
        tls.init(keys.getKeyManagers(), trusted.getTrustManagers(), null);

        var clients = Map.of("jdk", jdk(), "okhttp", okHttp(), "jetty", jetty(false), "jetty-h2", jetty(true));
        var lines = new BufferedReader(new InputStreamReader(System.in));
        for (String line; (line = lines.readLine()) != null; ) {
            var parts = line.split("\t", -1);
            new Thread(() -> System.out.println(parts[0] + "\t" + outcome(clients.get(parts[1]), parts))).start();
        }
        System.exit(0);
    }

    static String outcome(Client client, String[] parts) {
        var headers = new LinkedHashMap<String, String>();
        for (int at = 5; at < parts.length; at += 2) headers.put(parts[at], parts[at + 1]);
        try {
            var reply = client.send(new Call(parts[2], parts[3], Base64.getDecoder().decode(parts[4]), headers));
            var line = new StringJoiner("\t").add(reply.version).add("" + reply.status);
            line.add(Base64.getEncoder().encodeToString(reply.body));
            reply.headers.forEach((name, value) -> line.add(name).add(value));
            return line.toString();
        } catch (Throwable failure) {
            return "failed\t" + failure.toString().replace('\n', ' ');
        }
    }

    static Client jdk() {
        var client = HttpClient.newBuilder().sslContext(tls).build();
        return call -> {
            var body = call.body.length == 0
                ? HttpRequest.BodyPublishers.noBody()
                : HttpRequest.BodyPublishers.ofByteArray(call.body);
            var request = HttpRequest.newBuilder(URI.create(call.url)).method(call.method, body);
            request.expectContinue(call.headers.remove("expect") != null);
            call.headers.forEach(request::header);
            var reply = client.send(request.build(), HttpResponse.BodyHandlers.ofByteArray());
            var headers = new HashMap<String, String>();
            reply.headers().map().forEach((name, values) -> headers.put(name, values.get(0)));
            headers.remove(":status");
            var version = reply.version() == HttpClient.Version.HTTP_2 ? "2" : "1.1";
            return new Reply(version, reply.statusCode(), headers, reply.body());
        };
    }

    static Client okHttp() {
        var client = new okhttp3.OkHttpClient.Builder()
            .sslSocketFactory(tls.getSocketFactory(), trust)
            .followRedirects(false)
            .retryOnConnectionFailure(false)
            .readTimeout(1, TimeUnit.MINUTES)
            .build();
        return call -> {
            var body = call.body.length == 0 ? null : okhttp3.RequestBody.create(null, call.body);
            var request = new okhttp3.Request.Builder().url(call.url).method(call.method, body);
            call.headers.forEach(request::header);
            try (var reply = client.newCall(request.build()).execute()) {
                var headers = new HashMap<String, String>();
                for (var name : reply.headers().names()) headers.put(name, reply.header(name));
                var version = reply.protocol() == okhttp3.Protocol.HTTP_2 ? "2" : "1.1";
                return new Reply(version, reply.code(), headers, reply.body().bytes());
            }
        };
    }

    static Client jetty(boolean isHttp2) throws Exception {
        var factory = new SslContextFactory.Client();
        factory.setSslContext(tls);
        var client = isHttp2
            ? new org.eclipse.jetty.client.HttpClient(new HttpClientTransportOverHTTP2(new HTTP2Client()), factory)
            : new org.eclipse.jetty.client.HttpClient(factory);
        client.setFollowRedirects(false);
        client.start();
        return call -> {
            var request = client.newRequest(call.url).method(call.method);
            call.headers.forEach(request::header);
            if (call.body.length > 0) request.content(new BytesContentProvider(call.body));
            var reply = request.send();
            var headers = new HashMap<String, String>();
            reply.getHeaders().forEach(field -> headers.put(field.getName(), field.getValue()));
            var version = reply.getVersion() == org.eclipse.jetty.http.HttpVersion.HTTP_2 ? "2" : "1.1";
            return new Reply(version, reply.getStatus(), headers, reply.getContent());
        };
    }
}
