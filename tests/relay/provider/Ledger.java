import com.sun.net.httpserver.HttpServer;
import java.net.InetAddress;
import java.net.InetSocketAddress;
import java.util.Map;
import javax.annotation.Resource;
import javax.jws.WebParam;
import javax.jws.WebService;
import javax.xml.ws.Endpoint;
import javax.xml.ws.WebServiceContext;
import javax.xml.ws.handler.MessageContext;
import javax.xml.ws.soap.SOAPBinding;

/** A JAX-WS service at /soap11 and /soap12, on a free loopback port, which it prints. */
@WebService(targetNamespace = "urn:example:core")
@javax.jws.soap.SOAPBinding(style = javax.jws.soap.SOAPBinding.Style.RPC)
public class Ledger {
    @Resource private WebServiceContext context;

    public static class Row {
        public String day = "20260301";
        public String memo;
        public long amount = 5000;
    }

    public Row[] rows(@WebParam(name = "account") String account, @WebParam(name = "from") String from,
            @WebParam(name = "to") String to) {
        if (!from.equals(to)) {
            throw new IllegalArgumentException(from.endsWith("01") ? "NO_ACCOUNT" : "broken");
        }
        Map<?, ?> headers = (Map<?, ?>) context.getMessageContext().get(MessageContext.HTTP_REQUEST_HEADERS);
        Row row = new Row();
        row.memo = "입금 " + headers.get("Authorization") + headers.get("X-channel");
        return new Row[] {row, row};
    }

    public static void main(String[] arguments) throws Exception {
        HttpServer server = HttpServer.create(new InetSocketAddress(InetAddress.getLoopbackAddress(), 0), 0);
        server.start();
        Endpoint.create(SOAPBinding.SOAP11HTTP_BINDING, new Ledger()).publish(server.createContext("/soap11"));
        Endpoint.create(SOAPBinding.SOAP12HTTP_BINDING, new Ledger()).publish(server.createContext("/soap12"));
        System.out.println("port " + server.getAddress().getPort() + ".");
    }
}
